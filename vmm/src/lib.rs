//! Runs Hedron roottasks as Linux processes and explains their failures.
