// Package config defines, loads and checks claimgate's configuration. It opens
// no file that the configuration names; the parts that use those files do.
package config

import (
	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
)

// Config is the whole configuration. A nil section is a door that is off.
type Config struct {
	Schema          string        `json:"$schema,omitempty"`
	DistSpecVersion string        `json:"distSpecVersion,omitempty"`
	HTTP            HTTP          `json:"http,omitzero"`
	Storage         *Storage      `json:"storage,omitempty"`
	Registry        Registry      `json:"registry,omitzero"`
	TokenService    *TokenService `json:"tokenService,omitempty"`
	ForwardAuth     *ForwardAuth  `json:"forwardAuth,omitempty"`
	TokenReview     TokenReview   `json:"tokenReview,omitzero"`
	Cache           *Cache        `json:"cache,omitempty"`
	Store           Store         `json:"store,omitzero"`
	Admin           Admin         `json:"admin,omitzero"`
	APIKeys         APIKeys       `json:"apiKeys,omitzero"`
	NuGet           *NuGet        `json:"nuget,omitempty"`
	Exchange        *Exchange     `json:"exchange,omitempty"`
	Log             Log           `json:"log,omitzero"`

	// Files lists the files that the configuration names and that a reload reads again.
	Files []string `json:"-"`
	// Warnings describes settings that load but deserve a look.
	Warnings []string `json:"-"`
}

// HTTP configures the listener, and who gets in.
type HTTP struct {
	Address        string                `json:"address,omitempty"`
	Port           int                   `json:"port,omitempty"`
	ExternalURL    string                `json:"externalUrl,omitempty"`
	TLS            *TLS                  `json:"tls,omitempty"`
	TrustedProxies []string              `json:"trustedProxies,omitempty"`
	RateLimit      RateLimit             `json:"rateLimit,omitzero"`
	Auth           Auth                  `json:"auth,omitzero"`
	AccessControl  *accesscontrol.Config `json:"accessControl,omitempty"`
}

// TLS names the server's PEM files.
type TLS struct {
	Cert string `json:"cert,omitempty"`
	Key  string `json:"key,omitempty"`
}

// RateLimit limits the requests of each identity. The zero value is no limit.
type RateLimit struct {
	PerSecond float64 `json:"perSecond,omitempty"`
	Burst     int     `json:"burst,omitempty"`
}

// Auth is zot's http.auth.
type Auth struct {
	Bearer Bearer `json:"bearer,omitzero"`
}

// Bearer is zot's http.auth.bearer.
type Bearer struct {
	Realm                 string    `json:"realm,omitempty"`
	Service               string    `json:"service,omitempty"`
	UpstreamTokenEndpoint *Upstream `json:"upstreamTokenEndpoint,omitempty"`
	authn.Config
}

// Upstream is an older token service, for credentials that are not ours.
type Upstream struct {
	Realm             string `json:"realm,omitempty"`
	Service           string `json:"service,omitempty"`
	AllowInsecureHTTP bool   `json:"allowInsecureHttp,omitempty"`
}

// Storage turns on the embedded registry.
type Storage struct {
	RootDirectory string `json:"rootDirectory,omitempty"`
}

// Registry configures the registry door. With a Backend it is a proxy.
type Registry struct {
	Audiences []string `json:"audiences,omitempty"`
	Backend   *Backend `json:"backend,omitempty"`
}

// Backend is a server behind a door, and claimgate's own credentials for it.
type Backend struct {
	URL                      string `json:"url,omitempty"`
	CertificateAuthorityFile string `json:"certificateAuthorityFile,omitempty"`
	Username                 string `json:"username,omitempty"`
	PasswordFile             string `json:"passwordFile,omitempty"`
	TokenFile                string `json:"tokenFile,omitempty"`
}

// TokenService configures the realm for stock registries.
type TokenService struct {
	Audiences       []string        `json:"audiences,omitempty"`
	Issuer          string          `json:"issuer,omitempty"`
	Services        []string        `json:"services,omitempty"`
	SigningKeyFile  string          `json:"signingKeyFile,omitempty"`
	CertificateFile string          `json:"certificateFile,omitempty"`
	Lifetime        *authn.Duration `json:"lifetime,omitempty"`
}

// ForwardAuth configures forward authentication.
type ForwardAuth struct {
	Audiences []string  `json:"audiences,omitempty"`
	Proxy     string    `json:"proxy,omitempty"`
	Protects  Protected `json:"protects,omitempty"`
}

// TokenReview configures the Kubernetes webhook.
type TokenReview struct {
	Enabled   bool     `json:"enabled,omitempty"`
	Audiences []string `json:"audiences,omitempty"`
}

// Cache configures the door to a Nix or other HTTP cache.
type Cache struct {
	Audiences    []string `json:"audiences,omitempty"`
	Backend      *Backend `json:"backend,omitempty"`
	Repository   string   `json:"repository,omitempty"`
	AllowPut     bool     `json:"allowPut,omitempty"`
	AllowDelete  bool     `json:"allowDelete,omitempty"`
	ProtectReads bool     `json:"protectReads,omitempty"`
}

// Store says where state is kept: in SQLite at Path, or in PostgreSQL.
type Store struct {
	Path    string `json:"path,omitempty"`
	URL     string `json:"url,omitempty"`
	URLFile string `json:"urlFile,omitempty"`
}

// Admin turns on the admin API.
type Admin struct {
	TokenFile string `json:"tokenFile,omitempty"`
}

// APIKeys configures the exchange of tokens for keys.
type APIKeys struct {
	Enabled     bool            `json:"enabled,omitempty"`
	Audiences   []string        `json:"audiences,omitempty"`
	Lifetime    *authn.Duration `json:"lifetime,omitempty"`
	MaxLifetime *authn.Duration `json:"maxLifetime,omitempty"`
}

// NuGet configures trusted publishing.
type NuGet struct {
	Audiences   []string        `json:"audiences,omitempty"`
	KeyLifetime *authn.Duration `json:"keyLifetime,omitempty"`
	KeyInterval *authn.Duration `json:"keyInterval,omitempty"`
	Backend     *Backend        `json:"backend,omitempty"`
}

// Exchange configures the exchange for GitHub and Oxide tokens.
type Exchange struct {
	Audiences []string `json:"audiences,omitempty"`
	Rules     []Rule   `json:"rules,omitempty"`
	GitHub    *GitHub  `json:"github,omitempty"`
	Oxide     *Oxide   `json:"oxide,omitempty"`
}

// Rule allows the exchange requests for which its expression is true.
type Rule struct {
	Name       string `json:"name,omitempty"`
	Expression string `json:"expression"`
}

// GitHub names the App that mints installation tokens.
type GitHub struct {
	ClientID       string `json:"clientId,omitempty"`
	PrivateKeyFile string `json:"privateKeyFile,omitempty"`
	APIURL         string `json:"apiUrl,omitempty"`
}

// Oxide lists the silos for which tokens can be minted.
type Oxide struct {
	MaxDuration *authn.Duration `json:"maxDuration,omitempty"`
	Silos       []Silo          `json:"silos,omitempty"`
}

// Silo is an Oxide silo and the credential for it.
type Silo struct {
	URL       string `json:"url"`
	Token     string `json:"token,omitempty"`
	TokenFile string `json:"tokenFile,omitempty"`
}

// Log configures the log and the audit log. Each goes to a file, "stdout" or "stderr".
type Log struct {
	Level  string `json:"level,omitempty"`
	Output string `json:"output,omitempty"`
	Audit  string `json:"audit,omitempty"`
}

// Issuers returns the issuer entries.
func (c *Config) Issuers() []authn.Issuer { return c.HTTP.Auth.Bearer.OIDC }

// HasRegistry reports whether there is a registry behind the registry door.
func (c *Config) HasRegistry() bool { return c.Storage != nil || c.Registry.Backend != nil }

// NeedsStore reports whether a configured door keeps state.
func (c *Config) NeedsStore() bool {
	return c.APIKeys.Enabled || c.NuGet != nil || c.Admin.TokenFile != ""
}
