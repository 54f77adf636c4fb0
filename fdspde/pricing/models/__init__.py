"""Asset models, and `facts.describe`, which says what a pricing method may assume about one."""
