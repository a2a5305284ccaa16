"""Exact search among sparse rows, with inverted lists.

Rows and queries are scaled to length 1, and each column has a list of the rows that use it. Every metric then says what
cosine a row needs in order to be a result, given the two lengths. That alone is the *length filter*: a row that needs
more than 1 is never measured.

A query adds up its cosines list by list, from its rarest column to its commonest. From any column on, the sum can gain
at most the product of the lengths of what is left of the query and of the row. Each list is sorted by that remainder of
its rows, so the query stops reading it where the product falls below a share of the cosine that is needed. This is the
*prefix filter*, and it skips nearly all of the long lists of common columns. A row whose partial sum, with that share
added, could be enough is measured exactly from the original numbers. Rows that share no column with the query are
looked at last, and only if a cosine of 0 could be enough.
"""
