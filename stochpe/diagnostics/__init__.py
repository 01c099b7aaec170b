"""Every warning: its code, its test and its words."""
