"""What a study writes as it works, and the reports and measurements made from that."""
