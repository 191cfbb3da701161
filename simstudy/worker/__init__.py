"""All that runs on a worker or in its sandbox, and what is sent there."""
