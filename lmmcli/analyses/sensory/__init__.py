"""What a sensory panel's study needs beyond its tests: the assessors' performance, and the product map."""
