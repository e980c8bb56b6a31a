"""What keeps the programs and the stopped runs of earlier releases working. Nothing new belongs here."""
