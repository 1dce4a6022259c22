// Package test drives the built binary with real clients, as users would.
package test

import (
	"encoding/base64"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"net/url"
	"path/filepath"
	"strings"
	"testing"

	"github.com/google/go-containerregistry/pkg/authn"
	"github.com/google/go-containerregistry/pkg/name"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/layout"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/random"
	"github.com/google/go-containerregistry/pkg/v1/remote"
	"github.com/google/go-containerregistry/pkg/v1/types"

	"github.com/claimgate/claimgate/authn/authntest"
	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
)

func TestMain(m *testing.M) { e2e.Main(m) }

type claims = authntest.Claims

const (
	mainRef  = "refs/heads/main"
	otherRef = "refs/heads/experiment"
)

// job returns the token of a GitHub job in acme/widget.
func job(issuer *authntest.Issuer, audience, ref string, more ...claims) string {
	return issuer.Token(audience, append([]claims{authntest.GitHub("acme/widget", ref)}, more...)...)
}

func basic(user, password string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(user+":"+password))
}

func form(pairs ...string) string {
	values := url.Values{}
	for i := 0; i < len(pairs); i += 2 {
		values.Set(pairs[i], pairs[i+1])
	}
	return values.Encode()
}

func local(t *testing.T, handler http.HandlerFunc) *httptest.Server {
	server := httptest.NewUnstartedServer(handler)
	server.Config.ErrorLog = log.New(io.Discard, "", 0)
	server.Start()
	t.Cleanup(server.Close)
	return server
}

// named returns a loopback address by name, which go-containerregistry requires of a realm on another port.
func named(address string) string { return strings.Replace(address, "127.0.0.1", "localhost", 1) }

func as(token string) remote.Option {
	if token == "" {
		return remote.WithAuth(authn.Anonymous)
	}
	return remote.WithAuth(&authn.Basic{Username: "oidc", Password: token})
}

func reference(image string) name.Reference { return Must(name.ParseReference(image, name.Insecure)) }

// push writes a new random image with go-containerregistry.
func push(image, token string) error {
	return remote.Write(reference(image), Must(random.Image(512, 1)), as(token))
}

func skopeo(t *testing.T, env []string, args ...string) e2e.Result {
	t.Helper()
	home := t.TempDir()
	env = append([]string{"HOME=" + home, "XDG_RUNTIME_DIR=" + home, "XDG_CONFIG_HOME=" + home}, env...)
	return e2e.Command{Args: append([]string{Program(t, "skopeo"), "--insecure-policy"}, args...), Env: env}.Run(t)
}

// newImage returns skopeo's name for a random image on disk, and its digest.
func newImage(t *testing.T) (source, digest string) {
	dir := t.TempDir()
	image := mutate.MediaType(mutate.ConfigMediaType(empty.Image, types.OCIConfigJSON), types.OCIManifestSchema1)
	image = Must(mutate.AppendLayers(image, Must(random.Layer(2<<20, types.OCILayer))))
	OK(t, Must(layout.Write(dir, empty.Index)).AppendImage(image))
	return "oci:" + dir, Must(image.Digest()).String()
}

func skopeoPush(t *testing.T, image, token string) e2e.Result {
	t.Helper()
	source, _ := newImage(t)
	return skopeo(t, nil, "copy", "--dest-tls-verify=false", "--dest-creds", "oidc:"+token, source, "docker://"+image)
}

// skopeoRoundTrip pushes an image with one token and pulls it with another.
func skopeoRoundTrip(t *testing.T, image, pusher, puller string) {
	t.Helper()
	source, digest := newImage(t)
	skopeo(t, nil, "copy", "--dest-tls-verify=false", "--dest-creds", "oidc:"+pusher, source, "docker://"+image).Want(t, 0)
	dir := t.TempDir()
	skopeo(t, nil, "copy", "--src-tls-verify=false", "--src-creds", "oidc:"+puller, "docker://"+image, "oci:"+dir).Want(t, 0)
	Contains(t, Read(t, filepath.Join(dir, "index.json")), digest)
}

// stockRegistry starts Debian's distribution 2.8 at address. auth is more of its configuration.
func stockRegistry(t *testing.T, address, auth string) {
	t.Helper()
	dir := t.TempDir()
	config := "version: 0.1\nhttp: {addr: '" + address + "'}\nstorage: {delete: {enabled: true}, filesystem: {rootdirectory: " + dir + "}}\n" + auth
	e2e.Command{Args: []string{Program(t, "docker-registry"), "serve", Write(t, dir, "config.yml", config)}}.Start(t).AwaitPort(t, address)
}
