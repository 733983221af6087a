//! The PC devices of hedrun.
