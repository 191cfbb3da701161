"""The bundled study files, and the published figures that `paper` reproduces."""
