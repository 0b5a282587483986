"""What a user describes: a market, its accounts and policies, and batches of markets."""
