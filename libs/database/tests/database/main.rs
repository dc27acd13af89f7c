//! What the services rely on. `tests/run` runs these on SQLite, and again on PostgreSQL.
#![cfg(test)]

mod migrations;
mod transactions;
mod urls;
