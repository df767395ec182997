"""What a column's cells mean: numbers, results, dates or labels."""
