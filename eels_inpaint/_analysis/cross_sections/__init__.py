"""Cross-sections: our own atom under Bethe's formula, or exspy's tables."""
