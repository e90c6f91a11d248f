//! Connections: addresses, TLS, gRPC for clients, and calls between members.

mod authority;
mod calls;
mod client;
mod frames;
mod grpc;
mod http;
mod listener;
mod tls;
mod unary;
mod unsent;
mod url;

pub use calls::serve_calls;
pub use client::{CallError, Client};
pub use frames::Socket;
pub use grpc::{Incoming, Outgoing, Responses, bidirectional, server_streaming};
pub use http::serve_http;
pub use listener::{Admission, Listener, most_clients};
pub use tls::TlsFiles;
pub use unary::unary;
pub use unsent::Unsent;
pub use url::Url;
