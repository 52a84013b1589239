"""The paper's experts as a member of a blend, on a linear mean or on a network."""
