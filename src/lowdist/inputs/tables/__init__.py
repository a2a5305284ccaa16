"""What a table means, decided on typed columns: the same for text, Excel, Parquet, JSON and data frames."""
