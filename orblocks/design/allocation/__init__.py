"""Input allocation for over-actuated plants (Galeani, Serrani, Varano and Zaccarian)."""
