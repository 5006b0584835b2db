"""The formula language alone: tokens, the parser, and the expressions that terms are made of."""
