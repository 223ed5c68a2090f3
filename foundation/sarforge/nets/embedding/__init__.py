"""The layers between an encoder's last map and its embedding."""
