"""Parts that every other package uses: settings, records, progress, random numbers, collectives."""
