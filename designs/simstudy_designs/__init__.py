"""The built-in designs and the bundled studies. Studies reach them by name."""
