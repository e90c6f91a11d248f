//! Certificates and keys, for one of the two ports.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};

#[derive(Clone)]
pub struct TlsFiles {
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// With an authority, only those who have a certificate from it are served.
    pub authority: Option<PathBuf>,
}

impl TlsFiles {
    pub fn server(&self) -> Result<Arc<ServerConfig>> {
        let provider = provider()?;
        let builder = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()?;
        let builder = match &self.authority {
            Some(authority) => builder.with_client_cert_verifier(
                WebPkiClientVerifier::builder_with_provider(roots(authority)?, provider).build()?,
            ),
            None => builder.with_no_client_auth(),
        };
        let config =
            builder.with_single_cert(certificates(&self.certificate)?, self.private_key()?);
        let mut config = config.with_context(|| self.mismatch())?;
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Arc::new(config))
    }

    /// For calling other members.
    pub fn client(&self) -> Result<Arc<ClientConfig>> {
        let authority =
            self.authority.as_ref().context("TLS between members needs --peer-trusted-ca-file")?;
        let builder = ClientConfig::builder_with_provider(provider()?)
            .with_safe_default_protocol_versions()?;
        let builder = builder.with_root_certificates(roots(authority)?);
        let config =
            builder.with_client_auth_cert(certificates(&self.certificate)?, self.private_key()?);
        Ok(Arc::new(config.with_context(|| self.mismatch())?))
    }

    fn private_key(&self) -> Result<PrivateKeyDer<'static>> {
        PrivateKeyDer::from_pem_file(&self.key)
            .with_context(|| format!("cannot read a private key from {}", self.key.display()))
    }

    fn mismatch(&self) -> String {
        format!(
            "cannot use the key {} with the certificate {}",
            self.key.display(),
            self.certificate.display()
        )
    }
}

fn certificates(file: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let all = CertificateDer::pem_file_iter(file).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    let all = all.with_context(|| format!("cannot read certificates from {}", file.display()))?;
    ensure!(!all.is_empty(), "{} holds no certificate", file.display());
    Ok(all)
}

fn roots(file: &Path) -> Result<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(file)? {
        roots.add(certificate).with_context(|| format!("cannot trust {}", file.display()))?;
    }
    Ok(Arc::new(roots))
}

/// The provider would panic on a processor that lacks the instructions which it is written in.
fn provider() -> Result<Arc<CryptoProvider>> {
    #[cfg(target_arch = "x86_64")]
    let is_able = is_x86_feature_detected!("aes")
        && is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("adx")
        && is_x86_feature_detected!("bmi2")
        && is_x86_feature_detected!("pclmulqdq");
    #[cfg(target_arch = "aarch64")]
    let is_able = std::arch::is_aarch64_feature_detected!("aes")
        && std::arch::is_aarch64_feature_detected!("sha2");
    #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
    let is_able = false;
    ensure!(
        is_able,
        "TLS needs an x86-64 processor from 2014 or later, or an ARM one with AES instructions"
    );
    Ok(Arc::new(rustls_graviola::default_provider()))
}
