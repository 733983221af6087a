//! The rules of hypervisor interfaces, as state machines.
