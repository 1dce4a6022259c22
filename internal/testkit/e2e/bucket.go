package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/claimgate/claimgate/internal/testkit"
)

// The name and the keys of every [Bucket].
const (
	BucketName      = "images"
	BucketAccessKey = "test-access"
	BucketSecretKey = "test-secret-of-the-bucket"
)

// Bucket is an empty bucket on a versitygw of its own.
type Bucket struct {
	*Process
	URL string
	// Dir holds each object as a file.
	Dir string
}

// StartBucket starts an S3 server on loopback.
func StartBucket(t testing.TB) *Bucket {
	t.Helper()
	program, root, address := testkit.Program(t, "versitygw"), t.TempDir(), FreeAddress()
	// Should a test lose its keys, the AWS library must not ask a cloud for some. Programs that the test starts inherit this.
	testkit.OK(t, os.Setenv("AWS_EC2_METADATA_DISABLED", "true"))
	b := &Bucket{URL: "http://" + address, Dir: filepath.Join(root, BucketName)}
	testkit.OK(t, os.Mkdir(b.Dir, 0o755))
	b.Process = Command{Args: []string{
		program, "--quiet", "--keep-alive", "--port", address, "--access", BucketAccessKey, "--secret", BucketSecretKey, "posix", root,
	}}.Start(t)
	b.AwaitPort(t, address)
	return b
}

// Driver returns the bucket as a value of storage.storageDriver.
func (b *Bucket) Driver() string {
	return fmt.Sprintf("{name: s3, bucket: %s, region: us-east-1, regionendpoint: '%s', forcepathstyle: true, accesskey: %s, secretkey: %s}",
		BucketName, b.URL, BucketAccessKey, BucketSecretKey)
}
