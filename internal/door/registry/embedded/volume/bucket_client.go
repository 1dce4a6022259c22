package volume

import (
	"context"
	"errors"
	"net"
	"net/http"
	"reflect"
	"sync/atomic"
	"time"

	"github.com/aws/aws-sdk-go/aws/request"
	"github.com/aws/aws-sdk-go/service/s3"
	s3aws "github.com/distribution/distribution/v3/registry/storage/driver/s3-aws"
)

// bucketStall is how long a connection to the bucket may carry nothing.
const bucketStall = time.Minute

// adjustClient gives the driver's client deadlines, enough idle connections, and [PinVersion].
// The driver has no parameter for these, but its client is an exported field of a private type.
func adjustClient(d *s3aws.Driver) error {
	var client *s3.S3
	if field := reflect.Indirect(reflect.ValueOf(d.StorageDriver)).FieldByName("S3"); field.IsValid() {
		client, _ = reflect.TypeAssert[*s3.S3](field)
	}
	if client == nil {
		return errors.New("this version of distribution's S3 driver does not show its client")
	}
	transport, ok := client.Config.HTTPClient.Transport.(*http.Transport)
	if !ok {
		transport = &http.Transport{Proxy: http.ProxyFromEnvironment}
	}
	transport = transport.Clone()
	transport.MaxIdleConns, transport.MaxIdleConnsPerHost, transport.IdleConnTimeout = 0, 64, bucketStall/2
	transport.DialContext = dialWithStall
	client.Config.HTTPClient = &http.Client{Transport: transport}
	client.Handlers.Validate.PushFront(demandVersion)
	client.Handlers.Complete.PushBack(noteVersion)
	return nil
}

func dialWithStall(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := (&net.Dialer{Timeout: 10 * time.Second}).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return stallConn{conn}, nil
}

// stallConn fails once nothing has moved in either direction for bucketStall.
type stallConn struct{ net.Conn }

func (c stallConn) Read(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(bucketStall)) // Read reports a closed connection
	return c.Conn.Read(p)
}

func (c stallConn) Write(p []byte) (int, error) {
	_ = c.SetDeadline(time.Now().Add(bucketStall))
	return c.Conn.Write(p)
}

type versionKey struct{}

// PinVersion returns a context in which a bucket reads and copies only the
// version of an upload that was completed in it. Otherwise a request at another
// replica could replace the bytes between their check and their move.
func PinVersion(ctx context.Context) context.Context {
	return context.WithValue(ctx, versionKey{}, &atomic.Pointer[version]{})
}

type version struct{ bucket, key, etag string }

func noteVersion(r *request.Request) {
	pinned, ok := r.Context().Value(versionKey{}).(*atomic.Pointer[version])
	input, completes := r.Params.(*s3.CompleteMultipartUploadInput)
	if output, _ := r.Data.(*s3.CompleteMultipartUploadOutput); ok && completes && r.Error == nil && output.ETag != nil {
		pinned.Store(&version{*input.Bucket, *input.Key, *output.ETag})
	}
}

func demandVersion(r *request.Request) {
	pinned, ok := r.Context().Value(versionKey{}).(*atomic.Pointer[version])
	if !ok || pinned.Load() == nil {
		return
	}
	v := pinned.Load()
	switch input := r.Params.(type) {
	case *s3.GetObjectInput:
		if *input.Key == v.key {
			input.IfMatch = &v.etag
		}
	case *s3.CopyObjectInput:
		if *input.CopySource == v.bucket+"/"+v.key {
			input.CopySourceIfMatch = &v.etag
		}
	case *s3.UploadPartCopyInput:
		if *input.CopySource == v.bucket+"/"+v.key {
			input.CopySourceIfMatch = &v.etag
		}
	}
}
