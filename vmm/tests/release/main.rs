//! What release bbe78b1 promised, and every later one keeps. Additions pass; a removal or a change
//! fails. So when one of these tests fails, change the product and not the test.

mod commands;
mod control;
mod harness;
mod items;
mod statuses;
mod stored_files;
mod traces;
