package fetch

import (
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
)

// Authority is a PEM bundle of roots, or a file with one. The zero value stands for the system's.
type Authority struct{ CA, CAFile string }

// Roots returns the certificates of a, or nil for the system's.
func (a Authority) Roots() (*x509.CertPool, error) {
	if a == (Authority{}) {
		return nil, nil
	}
	if a.CAFile == "" {
		return ParseRoots([]byte(a.CA))
	}
	bundle, err := ReadFile(a.CAFile)
	if err != nil {
		return nil, err
	}
	return ParseRoots(bundle)
}

// ParseRoots reads a PEM bundle.
func ParseRoots(bundle []byte) (*x509.CertPool, error) {
	pool := x509.NewCertPool()
	if !pool.AppendCertsFromPEM(bundle) {
		return nil, errors.New("no PEM certificate found")
	}
	return pool, nil
}

// ReadFile reads a local file under the size limit of a fetch, without a byte-order mark.
func ReadFile(path string) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	data, err := readBounded(f)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return []byte(strings.TrimPrefix(string(data), "\ufeff")), nil
}

func readBounded(r io.Reader) ([]byte, error) {
	data, err := io.ReadAll(io.LimitReader(r, maxBytes+1))
	if len(data) > maxBytes {
		return nil, errors.New("larger than the limit of 1 MiB")
	}
	return data, err
}
