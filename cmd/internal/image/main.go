// Command image writes the container image as an OCI archive. The same programs give the same bytes.
//
// Usage: image ARCHIVE VERSION CONFIG ARCH=DIR..., where each DIR has the programs for its ARCH.
package main

import (
	"archive/tar"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	v1 "github.com/google/go-containerregistry/pkg/v1"
	"github.com/google/go-containerregistry/pkg/v1/empty"
	"github.com/google/go-containerregistry/pkg/v1/layout"
	"github.com/google/go-containerregistry/pkg/v1/mutate"
	"github.com/google/go-containerregistry/pkg/v1/tarball"
	"github.com/google/go-containerregistry/pkg/v1/types"
)

func main() {
	err := errors.New("usage: image ARCHIVE VERSION CONFIG ARCH=DIR")
	if args := os.Args[1:]; len(args) > 3 {
		err = run(args[0], args[1], args[2], args[3:])
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "image:", err)
		os.Exit(1)
	}
}

func run(archive, version, config string, builds []string) error {
	index := mutate.IndexMediaType(empty.Index, types.OCIImageIndex)
	for _, build := range builds {
		arch, programs, _ := strings.Cut(build, "=")
		platform := &v1.Platform{OS: "linux", Architecture: arch}
		image, err := imageOf(platform, version, config, programs)
		if err != nil {
			return fmt.Errorf("%s: %w", arch, err)
		}
		index = mutate.AppendManifests(index, mutate.IndexAddendum{Add: image,
			Descriptor: v1.Descriptor{Platform: platform}})
	}
	return writeArchive(archive, index)
}

func imageOf(platform *v1.Platform, version, config, programs string) (v1.Image, error) {
	root, err := pack([]member{
		{name: "etc/"}, {name: "etc/bfd-agent/"}, {"etc/bfd-agent/config.yaml", config, 0o644},
		{name: "run/"}, {name: "run/bfd-agent/"},
		{name: "usr/"}, {name: "usr/bin/"},
		{"usr/bin/bfd-agent", filepath.Join(programs, "bfd-agent"), 0o755},
		{"usr/bin/bfdctl", filepath.Join(programs, "bfdctl"), 0o755},
		{name: "var/"}, {name: "var/lib/"}, {name: "var/lib/bfd-agent/"},
	})
	if err != nil {
		return nil, err
	}
	open := func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(root)), nil }
	layer, err := tarball.LayerFromOpener(open, tarball.WithMediaType(types.OCILayer), tarball.WithCompressedCaching)
	if err != nil {
		return nil, err
	}
	image := mutate.ConfigMediaType(mutate.MediaType(empty.Image, types.OCIManifestSchema1), types.OCIConfigJSON)
	image, err = mutate.ConfigFile(image, &v1.ConfigFile{
		OS: platform.OS, Architecture: platform.Architecture, RootFS: v1.RootFS{Type: "layers"},
		Config: v1.Config{
			Entrypoint: []string{"/usr/bin/bfd-agent"},
			Env:        []string{"PATH=/usr/bin"},
			StopSignal: "SIGUSR2",
			Volumes:    map[string]struct{}{"/run/bfd-agent": {}, "/var/lib/bfd-agent": {}},
			Labels: map[string]string{
				"org.opencontainers.image.title":   "bfd-agent",
				"org.opencontainers.image.version": version,
			},
		},
	})
	if err != nil {
		return nil, err
	}
	return mutate.AppendLayers(image, layer)
}

// writeArchive writes a layout with one entry, so that tools need no name to find it.
func writeArchive(archive string, index v1.ImageIndex) error {
	dir, err := os.MkdirTemp("", "image")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	path, err := layout.Write(dir, empty.Index)
	if err != nil {
		return err
	}
	tag := map[string]string{"org.opencontainers.image.ref.name": "latest"}
	err = path.AppendIndex(index, layout.WithAnnotations(tag))
	if err != nil {
		return err
	}
	var members []member
	err = fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil || name == ".":
		case entry.IsDir():
			members = append(members, member{name: name + "/"})
		default:
			members = append(members, member{name, filepath.Join(dir, name), 0o644})
		}
		return err
	})
	if err != nil {
		return err
	}
	content, err := pack(members)
	if err != nil {
		return err
	}
	return os.WriteFile(archive, content, 0o644) //nolint:gosec // it is for publishing
}

// A member is one of a tar file. Without a source it is a directory.
type member struct {
	name, source string
	mode         int64
}

// pack returns a tar file that has no time and no owner of this machine.
func pack(members []member) ([]byte, error) {
	var packed bytes.Buffer
	w := tar.NewWriter(&packed)
	for _, m := range members {
		if err := m.addTo(w); err != nil {
			return nil, err
		}
	}
	err := w.Close()
	return packed.Bytes(), err
}

func (m member) addTo(w *tar.Writer) error {
	header := &tar.Header{Name: m.name, Typeflag: tar.TypeDir, Mode: 0o755, ModTime: time.Unix(0, 0)}
	if m.source == "" {
		return w.WriteHeader(header)
	}
	content, err := os.ReadFile(m.source)
	if err != nil {
		return err
	}
	header.Typeflag = tar.TypeReg
	header.Mode = m.mode
	header.Size = int64(len(content))
	if err := w.WriteHeader(header); err != nil {
		return err
	}
	_, err = w.Write(content)
	return err
}
