"""Tables: where they come from (delimited, excel, arrow_files), and what they mean (meaning, then as_*)."""
