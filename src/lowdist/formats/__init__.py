"""Files in and out. `reading` is the door, `registry` lists the formats, and each kind has a folder."""
