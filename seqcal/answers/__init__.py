"""What a result says of each room: exposure, ventilation, a verdict, and what would fix it."""
