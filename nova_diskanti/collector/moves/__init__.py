"""What a consolidation pass reads of each server: where Nova would let it move."""
