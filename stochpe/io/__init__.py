"""Reading what people save, and writing outputs that are whole or absent."""
