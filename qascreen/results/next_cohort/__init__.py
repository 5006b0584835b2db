"""What will hold in other patients: effects allowing for selection, and their replication."""
