"""Maps that keep neighbours, and their recall for rows that they have not seen."""
