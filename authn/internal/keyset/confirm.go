package keyset

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"path"
	"slices"
	"strings"
)

// kubernetesKeys is where an API server has its keys, whatever its discovery document advertises.
const kubernetesKeys = "/openid/v1/jwks"

// ConfirmIssuer asks discovery whether keys that were configured by URL or file
// are the issuer's. The error is an [ErrIssuerMismatch] if discovery says no;
// any other means that it cannot tell. The keys must have been fetched.
func (s *Set) ConfirmIssuer(ctx context.Context) error {
	if s.source.JWKSURL == "" && s.source.JWKSFile == "" || s.source.AnyIssuer {
		return nil
	}
	ctx, cancel := context.WithTimeout(ctx, fetchTimeout)
	defer cancel()
	beside := s.source.documentBesideKeys(ctx)
	if beside != nil && beside.Issuer == s.source.Issuer {
		return nil
	}
	// One server can publish the same keys for several issuers, so the issuer's own word counts first.
	err := s.confirmAtIssuer(ctx)
	if err != nil && beside != nil {
		return s.source.checkIssuer(beside)
	}
	return err
}

// documentBesideKeys looks for the discovery document that names JWKSURL, in the folders above it.
func (s Source) documentBesideKeys(ctx context.Context) *discovery {
	keys, err := url.Parse(s.JWKSURL)
	if err != nil || s.JWKSURL == "" {
		return nil
	}
	for dir := path.Clean("/" + keys.Path); dir != "/"; {
		dir = path.Dir(dir)
		candidate := url.URL{Scheme: keys.Scheme, Host: keys.Host, Path: path.Join(dir, wellKnown)}
		doc, err := s.discover(ctx, candidate.String())
		// Entra's document for all tenants has a template for an issuer.
		if err != nil || strings.Contains(doc.Issuer, "{tenantid}") {
			continue
		}
		if named, err := url.Parse(doc.JWKSURL); err == nil && named.Path == keys.Path || keys.Path == path.Join(dir, kubernetesKeys) {
			return doc
		}
	}
	return nil
}

func (s *Set) confirmAtIssuer(ctx context.Context) error {
	doc, err := s.discovery(ctx)
	if err != nil || doc.JWKSURL == s.source.JWKSURL {
		return err
	}
	data, _, err := s.source.get(ctx, doc.JWKSURL, doc.from)
	if err != nil {
		return err
	}
	published, _, err := Parse(data)
	if err != nil {
		return fmt.Errorf("%.200s: %w", doc.JWKSURL, err)
	}
	for _, ours := range s.Snapshot().Keys {
		if slices.ContainsFunc(published, func(theirs *Key) bool { return theirs.Fingerprint == ours.Fingerprint }) {
			return nil
		}
	}
	return errors.New("the issuer publishes none of these keys, which is right only if several clusters share its URL")
}
