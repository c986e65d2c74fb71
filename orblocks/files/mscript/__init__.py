"""Models as people type them: JSON, TOML and MATLAB scripts. Text is parsed, and nothing is executed."""
