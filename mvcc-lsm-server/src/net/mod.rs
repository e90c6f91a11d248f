//! Connections: addresses, TLS, and gRPC in both directions.

mod authority;
mod client;
mod grpc;
mod listener;
mod tls;
mod url;

pub use client::{CallError, Client};
pub use grpc::{Incoming, Outgoing, Responses, bidirectional, server_streaming, unary};
pub use listener::{Listener, most_clients};
pub use tls::TlsFiles;
pub use url::Url;
