"""From a table's mapped rows to observations, partitioned by source."""
