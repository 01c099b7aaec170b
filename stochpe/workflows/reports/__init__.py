"""What each analysis puts in its folder. These are imported only when one is written."""
