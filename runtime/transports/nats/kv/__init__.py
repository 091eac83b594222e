"""Key-value buckets, and the shared state that is kept in one."""
