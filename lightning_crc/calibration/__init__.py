"""The result records, and applying a rule. Users' pickles name these modules."""
