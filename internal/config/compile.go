package config

import (
	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
)

// Policy compiles http.accessControl. Without one, as in zot, every authenticated identity may do everything.
func (c *Config) Policy() (*accesscontrol.Policy, error) {
	if c.HTTP.AccessControl == nil {
		return accesscontrol.AllowAuthenticated(), nil
	}
	policy, err := accesscontrol.Compile(*c.HTTP.AccessControl)
	return policy, Under("http.accessControl", err)
}

// Authenticator compiles http.auth.bearer. It takes over the keys of previous, unless that is nil.
func (c *Config) Authenticator(previous *authn.Authenticator, onFetch func(authn.Fetch)) (*authn.Authenticator, error) {
	cfg, build := c.HTTP.Auth.Bearer.Config, authn.New
	cfg.OnFetch = onFetch
	if previous != nil {
		build = previous.Reload
	}
	tokens, err := build(cfg)
	return tokens, Under("http.auth.bearer", err)
}

// DropKeySources forgets where the issuers' keys are, for commands that work
// on bare claims, on machines that lack the server's files.
func (c *Config) DropKeySources() {
	bearer := &c.HTTP.Auth.Bearer
	bearer.Cert = ""
	for i := range bearer.OIDC {
		entry := &bearer.OIDC[i]
		entry.CertificateAuthorityFile, entry.TokenFile = "", ""
		if entry.JWKSFile != "" {
			entry.JWKSFile, entry.JWKSURL = "", "https://keys.invalid"
		}
	}
}
