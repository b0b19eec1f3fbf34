"""Archives, tables, alerts and the simulator, each turned into one kind of detection."""
