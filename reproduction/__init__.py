"""The paper's tables and the project's own simulations. Run ``python -m reproduction``."""
