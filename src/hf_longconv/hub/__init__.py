"""What saved models need on the Hub: a way to find their code, and a card."""
