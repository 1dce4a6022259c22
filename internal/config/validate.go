package config

import (
	"fmt"
	"math"
	"net/netip"
	"net/url"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/claimgate/claimgate/accesscontrol"
	"github.com/claimgate/claimgate/authn"
)

// maxMintedLifetime bounds the life of the keys and tokens that claimgate makes.
const maxMintedLifetime = 24 * time.Hour

// The values of the keys that take one of a few.
var (
	logLevels = []string{"trace", "debug", "info", "warn", "error", "fatal", "panic"}
	proxies   = []string{"nginx", "traefik", "caddy", "envoy"}
	protected = []string{string(ProtectsRegistry), string(ProtectsCache), string(ProtectsAny)}
)

type checker struct {
	*Config
	errs []error
}

func (c *checker) need(ok bool, path, format string, args ...any) {
	if !ok {
		c.errs = append(c.errs, fmt.Errorf("%s: %s", path, fmt.Sprintf(format, args...)))
	}
}

func (c *checker) warnIf(risky bool, path, format string, args ...any) {
	if risky {
		c.Warnings = append(c.Warnings, path+": "+fmt.Sprintf(format, args...))
	}
}

func (c *checker) required(path, value string) { c.need(value != "", path, "required") }

func (c *checker) oneOf(path, value string, choices []string) {
	c.need(slices.Contains(choices, value), path, "%q is not one of %s", value, strings.Join(choices, ", "))
}

func (c *checker) lifetime(path string, d *authn.Duration) {
	c.need(time.Duration(*d) >= time.Second && time.Duration(*d) <= maxMintedLifetime, path, "must be from 1s to the limit of %s", maxMintedLifetime)
}

// url checks a base URL. Errors do not quote it, since it may hold a password.
func (c *checker) url(path, raw string, secure bool) {
	u, err := url.Parse(raw)
	if err != nil || u.Hostname() == "" || u.Scheme != "http" && u.Scheme != "https" {
		c.need(false, path, "want an http or https URL")
		return
	}
	c.need(u.User == nil && u.RawQuery == "" && u.Fragment == "", path, "the URL may not hold credentials, a query or a fragment")
	c.need(!secure || Secure(u), path, "credentials go there, so plain http is for loopback only")
}

// Secure reports whether a secret may be sent to u: by https, or to this machine.
func Secure(u *url.URL) bool {
	addr, _ := netip.ParseAddr(u.Hostname())
	return u.Scheme == "https" || u.Scheme == "http" && (addr.IsLoopback() || u.Hostname() == "localhost")
}

func (c *checker) backend(path string, b *Backend) {
	if b == nil {
		return
	}
	c.url(path+".url", b.URL, false)
	c.need((b.Username == "") == (b.PasswordFile == ""), path, "username and passwordFile go together")
	c.need(b.Username == "" || b.TokenFile == "" || path == "nuget.backend", path, "set username or tokenFile, not both")
}

func (c *Config) validate() []error {
	check := &checker{Config: c}
	check.http()
	check.registry()
	check.cache()
	check.state()
	check.exchange()
	check.audiences()
	check.oneOf("log.level", c.Log.Level, logLevels)
	for _, sink := range [][2]string{{"log.output", c.Log.Output}, {"log.audit", c.Log.Audit}} {
		// These would quietly become the names of files.
		check.need(!slices.Contains([]string{"true", "false", "-"}, filepath.Base(sink[1])), sink[0], "want a file, stdout or stderr")
	}
	return check.errs
}

func (c *checker) http() {
	h := c.HTTP
	c.need(h.Port >= 0 && h.Port <= math.MaxUint16, "http.port", "must be from 0 to 65535")
	if h.ExternalURL != "" {
		c.url("http.externalUrl", h.ExternalURL, false)
	}
	if h.TLS != nil {
		c.required("http.tls.cert", h.TLS.Cert)
		c.required("http.tls.key", h.TLS.Key)
	}
	for i, text := range h.TrustedProxies {
		_, err := ParseNetwork(text)
		c.need(err == nil, fmt.Sprintf("http.trustedProxies[%d]", i), "%q is neither an IP address nor a CIDR range", text)
	}
	limit := h.RateLimit
	c.need(limit == RateLimit{} || limit.PerSecond > 0 && limit.PerSecond <= 1e9 && limit.Burst >= 0, "http.rateLimit", "perSecond must be above zero, and burst not below")
	if up := h.Auth.Bearer.UpstreamTokenEndpoint; up != nil {
		u, err := url.Parse(up.Realm)
		c.need(err == nil && u.Host != "" && (u.Scheme == "https" || u.Scheme == "http" && up.AllowInsecureHTTP),
			"http.auth.bearer.upstreamTokenEndpoint.realm", "want an https URL; plain http needs allowInsecureHttp")
	}
	for i, issuer := range c.Issuers() {
		c.warnIf(issuer.SkipIssuerVerification, fmt.Sprintf("http.auth.bearer.oidc[%d].skipIssuerVerification", i),
			"this entry's keys can speak for any issuer; it is for tests only")
	}
	usesPolicy := c.HasRegistry() || c.TokenService != nil || c.ForwardAuth != nil || c.Cache != nil ||
		c.NuGet == nil && c.Exchange == nil && !c.TokenReview.Enabled
	c.warnIf(h.AccessControl == nil && len(c.Issuers()) > 0 && usesPolicy, "http.accessControl", "not set, so every authenticated identity may do everything")
}

// ParseNetwork reads an IP address or a CIDR range.
func ParseNetwork(text string) (netip.Prefix, error) {
	if addr, err := netip.ParseAddr(text); err == nil {
		return addr.Unmap().Prefix(addr.Unmap().BitLen())
	}
	return netip.ParsePrefix(text)
}

func (c *checker) registry() {
	if c.Storage != nil {
		c.required("storage.rootDirectory", c.Storage.RootDirectory)
		c.need(c.Registry.Backend == nil, "registry.backend", "set this or storage, not both")
	}
	c.backend("registry.backend", c.Registry.Backend)
	admits := len(c.Issuers()) > 0 || c.HTTP.Auth.Bearer.Cert != ""
	if policy := c.HTTP.AccessControl; policy != nil {
		for _, repository := range policy.Repositories {
			admits = admits || len(repository.AnonymousPolicy) > 0
		}
	}
	guards := c.HasRegistry() || c.TokenService != nil || c.Protects(DoorForwardAuth) == ProtectsRegistry
	c.need(admits || !guards, "http.auth.bearer", "a registry needs an oidc issuer, a cert or an anonymousPolicy; claimgate never runs an open one")
	if t := c.TokenService; t != nil {
		c.required("tokenService.issuer", t.Issuer)
		c.required("tokenService.signingKeyFile", t.SigningKeyFile)
		c.need(len(t.Services) > 0 && !slices.Contains(t.Services, ""), "tokenService.services", "list the service name of each registry")
		c.lifetime("tokenService.lifetime", t.Lifetime)
		c.warnIf(t.CertificateFile == "", "tokenService.certificateFile", "not set, so tokens have no x5c and suit only zot and distribution 3 with jwks")
	}
	if f := c.ForwardAuth; f != nil {
		c.oneOf("forwardAuth.proxy", f.Proxy, proxies)
		c.oneOf("forwardAuth.protects", string(f.Protects), protected)
	}
}

func (c *checker) cache() {
	if c.Cache == nil {
		return
	}
	forwarded := c.Protects(DoorForwardAuth) == ProtectsCache
	c.need(c.Cache.Backend != nil || forwarded, "cache.backend", "required, unless forwardAuth protects the cache")
	c.backend("cache.backend", c.Cache.Backend)
	c.need(accesscontrol.ValidRepository(c.Cache.Repository), "cache.repository", "%q is not a repository name", c.Cache.Repository)
	c.need(!c.Cache.ProtectReads || len(c.Issuers()) > 0, "cache.protectReads", "needs an issuer under http.auth.bearer.oidc")
	c.warnIf(len(c.Issuers()) == 0 && (c.Cache.AllowPut || c.Cache.AllowDelete), "cache", "no issuer is configured, so anyone may write")
	c.warnIf(forwarded && !c.Cache.AllowPut, "cache.allowPut", "not set, so forwardAuth refuses every upload")
}

func (c *checker) state() {
	places := slices.DeleteFunc([]string{c.Store.Path, c.Store.URL, c.Store.URLFile}, func(s string) bool { return s == "" })
	c.need(len(places) == 1, "store", "set only one of path, url and urlFile")
	c.lifetime("apiKeys.maxLifetime", c.APIKeys.MaxLifetime)
	c.lifetime("apiKeys.lifetime", c.APIKeys.Lifetime)
	c.need(*c.APIKeys.Lifetime <= *c.APIKeys.MaxLifetime, "apiKeys.lifetime", "must not exceed maxLifetime")
	if n := c.NuGet; n != nil {
		c.need(len(n.Audiences) > 0, "nuget.audiences", "required, so that no other door's token can buy a key")
		c.lifetime("nuget.keyLifetime", n.KeyLifetime)
		c.need(time.Duration(*n.KeyInterval) <= maxMintedLifetime, "nuget.keyInterval", "must not exceed the limit of %s", maxMintedLifetime)
		c.backend("nuget.backend", n.Backend)
		c.warnIf(n.Backend == nil, "nuget.backend", "not set, so keys are issued but there is no feed to push to")
	}
}

func (c *checker) exchange() {
	e := c.Exchange
	if e == nil {
		return
	}
	c.need(len(e.Audiences) > 0, "exchange.audiences", "required, so that no other door's token can buy a token")
	c.warnIf(len(e.Rules) == 0, "exchange.rules", "there are none, so every exchange is denied")
	if e.GitHub != nil {
		c.required("exchange.github.clientId", e.GitHub.ClientID)
		c.required("exchange.github.privateKeyFile", e.GitHub.PrivateKeyFile)
		c.url("exchange.github.apiUrl", e.GitHub.APIURL, true)
	}
	if e.Oxide == nil {
		return
	}
	c.need(time.Duration(*e.Oxide.MaxDuration) >= time.Second, "exchange.oxide.maxDuration", "must be at least 1s")
	for i, silo := range e.Oxide.Silos {
		path := fmt.Sprintf("exchange.oxide.silos[%d]", i)
		c.url(path+".url", silo.URL, true)
		c.need((silo.Token == "") != (silo.TokenFile == ""), path, "set one of token and tokenFile")
		c.need(!slices.ContainsFunc(e.Oxide.Silos[:i], func(s Silo) bool { return s.URL == silo.URL }), path+".url", "the silo is listed twice")
	}
}

func (c *checker) audiences() {
	accepted := c.entryAudiences()
	for _, door := range Doors {
		for _, audience := range c.namedAudiences(door) {
			c.warnIf(!slices.Contains(accepted, audience), string(door)+".audiences",
				"no issuer entry lists %q, so it admits nobody; a door's audiences only narrow those of the entries", audience)
		}
	}
}
