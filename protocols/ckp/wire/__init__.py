"""CKP's messages, and calls from one kernel to another."""
