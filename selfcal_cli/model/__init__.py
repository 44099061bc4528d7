"""What is measured and what is sought: bases, focal plane, response, observations."""
