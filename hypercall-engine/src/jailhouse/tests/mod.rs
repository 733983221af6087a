//! The rules, tested without a guest. The guest tests of `hedrun` reach every return code too.

mod access;
mod config;
mod management;
mod properties;

use super::config::*;
use super::harness::machine::*;
use super::*;
