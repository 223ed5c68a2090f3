"""Models for teams who will not install SARForge."""
