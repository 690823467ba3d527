//! TLS over a blocking or async [`Socket`].

use std::io::{self, Read, Write};
use std::sync::Arc;
use std::time::Instant;

use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore};

use super::socket::Socket;

/// How much to read from the socket at once. rustls refuses more input once it holds 16 KiB of unread plaintext, so
/// reads are kept well below that.
const READ_AT_ONCE: usize = 4 << 10;

/// Trusts the authorities in `ca_file`, or else the system's. It uses the application's crypto provider if one
/// is installed, and otherwise `ring`.
pub(super) fn config(ca_file: Option<&str>) -> Result<Arc<ClientConfig>, &'static str> {
    let certificates = match ca_file {
        Some(path) => CertificateDer::pem_file_iter(path)
            .and_then(Iterator::collect::<Result<Vec<_>, _>>)
            .map_err(|_| "`ca_file` cannot be read")?,
        None => rustls_native_certs::load_native_certs().certs,
    };
    let mut roots = RootCertStore::empty();
    if roots.add_parsable_certificates(certificates).0 == 0 && ca_file.is_some() {
        return Err("`ca_file` holds no certificate");
    }
    #[allow(deprecated, reason = "a fallback that builds quickly; applications can install another")]
    let provider =
        CryptoProvider::get_default().cloned().unwrap_or_else(|| rustls::crypto::ring::default_provider().into());
    let builder = ClientConfig::builder_with_provider(provider);
    let builder =
        builder.with_safe_default_protocol_versions().map_err(|_| "the crypto provider has no cipher suite")?;
    Ok(Arc::new(builder.with_root_certificates(roots).with_no_client_auth()))
}

/// A TLS session. It does no I/O, so that blocking and async sockets can share it.
pub(super) struct Tls {
    session: ClientConnection,
    /// Encrypted bytes on their way in or out.
    records: Vec<u8>,
}

impl Tls {
    pub(super) async fn handshake(
        config: Arc<ClientConfig>,
        host: &str,
        socket: &mut Socket,
        deadline: Instant,
    ) -> io::Result<Self> {
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned()).map_err(io::Error::other)?;
        let mut tls =
            Self { session: ClientConnection::new(config, name).map_err(io::Error::other)?, records: Vec::new() };
        tls.session.set_buffer_limit(None);
        while tls.session.is_handshaking() {
            tls.flush(socket, deadline).await?;
            tls.receive(socket, deadline).await?;
        }
        Ok(tls)
    }

    pub(super) async fn write_all(&mut self, socket: &mut Socket, bytes: &[u8], deadline: Instant) -> io::Result<()> {
        for piece in bytes.chunks(64 << 10) {
            self.session.writer().write_all(piece)?;
            self.flush(socket, deadline).await?;
        }
        Ok(())
    }

    /// As [`Socket::read`].
    pub(super) async fn read(
        &mut self,
        socket: &mut Socket,
        buffer: &mut [u8],
        deadline: Instant,
    ) -> io::Result<usize> {
        loop {
            match self.session.reader().read(buffer) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.receive(socket, deadline).await?,
                outcome => return outcome,
            }
        }
    }

    async fn flush(&mut self, socket: &mut Socket, deadline: Instant) -> io::Result<()> {
        self.records.clear();
        while self.session.wants_write() {
            self.session.write_tls(&mut self.records)?;
        }
        socket.write_all(&self.records, deadline).await
    }

    async fn receive(&mut self, socket: &mut Socket, deadline: Instant) -> io::Result<()> {
        self.records.resize(READ_AT_ONCE, 0);
        let length = socket.read(&mut self.records, deadline).await?;
        let mut received = &self.records[..length];
        while !received.is_empty() && self.session.read_tls(&mut received)? > 0 {
            self.session
                .process_new_packets()
                .map_err(|error| io::Error::new(io::ErrorKind::PermissionDenied, error))?;
        }
        Ok(())
    }
}
