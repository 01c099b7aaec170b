"""Tables, figures and HTML pages. They show numbers that were worked out elsewhere."""
