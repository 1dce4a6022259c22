package test

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/google/go-containerregistry/pkg/v1/remote"

	"github.com/claimgate/claimgate/authn/authntest"
	. "github.com/claimgate/claimgate/internal/testkit"
	"github.com/claimgate/claimgate/internal/testkit/e2e"
)

// containerd is the ctr command for a daemon of the test's own.
type containerd []string

func startContainerd(t *testing.T) containerd {
	t.Helper()
	daemon, ctr := Program(t, "containerd"), Program(t, "ctr")
	dir := Must(os.MkdirTemp("", "containerd")) // a test's own directory is too long for a socket
	t.Cleanup(func() { OK(t, os.RemoveAll(dir)) })
	socket := filepath.Join(dir, "socket")
	disabled := []string{"io.containerd.grpc.v1.cri", "io.containerd.internal.v1.opt", "io.containerd.tracing.processor.v1.otlp"}
	for _, snapshotter := range []string{"aufs", "btrfs", "devmapper", "overlayfs", "zfs"} {
		disabled = append(disabled, "io.containerd.snapshotter.v1."+snapshotter)
	}
	config := fmt.Sprintf(`version = 2
root = "%[1]s/root"
state = "%[1]s/state"
disabled_plugins = %[2]s
grpc = {address = "%[3]s", uid = %[4]d, gid = %[5]d}
ttrpc = {address = "%[3]s.ttrpc", uid = %[4]d, gid = %[5]d}
`, dir, JSON(disabled), socket, os.Getuid(), os.Getgid())
	e2e.Command{Args: []string{daemon, "--config", Write(t, dir, "config.toml", config)}}.Start(t).AwaitOutput(t, "successfully booted", 1)
	return containerd{ctr, "--address", socket}
}

// transfer runs a command of ctr that talks to a registry.
func (c containerd) transfer(t *testing.T, command, token string, images ...string) e2e.Result {
	t.Helper()
	return e2e.Command{Args: slices.Concat(c, strings.Fields(command), []string{"--plain-http", "--user", "oidc:" + token}, images)}.Run(t)
}

// uploadsInsteadOfMounting has containerd push, under the examples' policy, an image that it believes to be in a repository that it may not read.
func uploadsInsteadOfMounting(t *testing.T, issuer *authntest.Issuer, host string) {
	ctr, token := startContainerd(t), job(issuer, "registry.example.com", mainRef)
	source, copied := host+"/acme/source:v1", host+"/acme/copy:v1"
	OK(t, push(source, token))
	ctr.transfer(t, "content fetch", token, source).Want(t, 0)
	manifest := Must(Must(remote.Image(reference(source), as(token))).Manifest())
	label := "containerd.io/distribution.source.127.0.0.1=secret/base"
	e2e.Command{Args: slices.Concat(ctr, []string{"content", "label", manifest.Layers[0].Digest.String(), label})}.Run(t).Want(t, 0)

	ctr = slices.Concat(ctr, []string{"--debug"})
	ctr.transfer(t, "images push", token, copied, source).Want(t, 0, "failed to mount from repository secret/base")
	pullLayer(t, copied, token)
}

// pullLayer reads an image's first layer, which the client checks against its digest.
func pullLayer(t *testing.T, image, token string) {
	t.Helper()
	layer := Must(Must(Must(remote.Image(reference(image), as(token))).Layers())[0].Compressed())
	defer layer.Close()
	_, err := io.Copy(io.Discard, layer)
	OK(t, err)
}
