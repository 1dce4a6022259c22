// Package pemkey reads private keys and certificates from PEM files.
package pemkey

import (
	"crypto"
	"crypto/rsa"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"strings"

	"github.com/claimgate/claimgate/internal/config/textfile"
)

const minRSABits = 2048

func blocks(path, typeSuffix string) ([][]byte, error) {
	rest, err := textfile.Read(path, textfile.MiB)
	if err != nil {
		return nil, err
	}
	var found [][]byte
	for {
		var block *pem.Block
		if block, rest = pem.Decode(rest); block == nil {
			break
		}
		if strings.HasSuffix(block.Type, typeSuffix) {
			found = append(found, block.Bytes)
		}
	}
	if len(found) == 0 {
		return nil, fmt.Errorf("%s: no PEM %s found", path, strings.ToLower(typeSuffix))
	}
	return found, nil
}

// Private returns the first private key in the file, in PKCS#8, PKCS#1 or SEC 1 form.
func Private(path string) (crypto.Signer, error) {
	found, err := blocks(path, "PRIVATE KEY")
	if err != nil {
		return nil, err
	}
	key, err := x509.ParsePKCS8PrivateKey(found[0])
	if err != nil {
		key, err = x509.ParsePKCS1PrivateKey(found[0])
	}
	if err != nil {
		key, err = x509.ParseECPrivateKey(found[0])
	}
	signer, ok := key.(crypto.Signer)
	if err != nil || !ok {
		return nil, errors.New(path + ": not an unencrypted PKCS#8, PKCS#1 or SEC 1 private key")
	}
	if key, ok := signer.(*rsa.PrivateKey); ok && key.N.BitLen() < minRSABits {
		return nil, fmt.Errorf("%s: an RSA key needs at least %d bits", path, minRSABits)
	}
	return signer, nil
}

// Certificates returns all certificates in the file, at least one.
func Certificates(path string) ([]*x509.Certificate, error) {
	found, err := blocks(path, "CERTIFICATE")
	if err != nil {
		return nil, err
	}
	certs := make([]*x509.Certificate, len(found))
	for i, der := range found {
		if certs[i], err = x509.ParseCertificate(der); err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
	}
	return certs, nil
}
