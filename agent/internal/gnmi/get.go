package gnmi

import (
	"cmp"
	"context"
	"slices"
	"time"

	gpb "github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/bfd-agent/bfd-agent/agent/internal/rpc"
)

// Get implements the RPC, with one notification for each path.
func (s *Server) Get(ctx context.Context, in *gpb.GetRequest) (*gpb.GetResponse, error) {
	allowed, err := inModels(in.GetUseModels())
	level, badExtension := depthLevel(in.GetExtension())
	if err := cmp.Or(err, checkEncoding(in.GetEncoding()), badExtension); err != nil {
		return nil, err
	}
	paths := in.GetPath()
	if len(paths) == 0 {
		paths = []*gpb.Path{{}}
	}
	if len(paths) > maxPaths {
		return nil, status.Errorf(codes.ResourceExhausted, "a Get may have up to %d paths", maxPaths)
	}
	release, err := rpc.Admit(&s.gets, maxGets, "Get calls")
	if err != nil {
		return nil, err
	}
	defer release()

	var reply []byte
	s.inTurn(func() {
		err = s.unsent.admit()
		if err != nil {
			return
		}
		defer func() { s.unsent.add(reply) }()
		snap := s.newSnapshot(s.manager.View())
		for _, path := range paths {
			err = ctx.Err()
			if err == nil {
				reply, err = snap.get(reply, in, path, allowed, level)
			}
			if err != nil {
				return
			}
		}
	})
	if err != nil {
		return nil, rpc.Status(err)
	}
	return rpc.Encoded(&gpb.GetResponse{}, reply), nil
}

func ofType(t gpb.GetRequest_DataType, l *leaf) bool {
	switch t {
	case gpb.GetRequest_CONFIG:
		return l.class == configured
	case gpb.GetRequest_STATE:
		return l.class >= applied
	case gpb.GetRequest_OPERATIONAL:
		return l.class >= operational
	default:
		return true
	}
}

// get appends the notification for one path.
func (snap *snapshot) get(
	b []byte, in *gpb.GetRequest, path *gpb.Path, allowed func(*leaf) bool, level uint32,
) ([]byte, error) {
	p, err := parsePattern(in.GetPrefix(), path)
	if err != nil {
		return nil, err
	}
	sel, err := snap.selectLeaves(p)
	if err != nil {
		return nil, err
	}
	sel = sel.filter(func(l *leaf) bool { return allowed(l) && ofType(in.GetType(), l) })

	b, notification := beginField(b, responseNotification)
	b = appendVarint(b, notificationTimestamp, uint64(time.Now().UnixNano()))
	if prefix := prefixFields(p.origin, in.GetPrefix().GetTarget()); prefix != nil {
		b = appendBytes(b, notificationPrefix, prefix)
	}
	empty := len(b)
	out := &document{b: b, encoding: in.GetEncoding()}
	reading := snap.read(sel)
	var r record
	var head []byte
	var previous *table
	for n, row := range reading.rows {
		before := len(out.b)
		snap.load(&r, row, reading.counters)
		head = appendElems(head[:0], row.table.steps, row.keys)
		for i := range sel[row.table.order] {
			switch pick := &sel[row.table.order][i]; {
			case !pick.covers(row.keys):
			case !pick.within(level):
				out.omit(pick, row.keys, pick.get(&r))
			case out.encoding == gpb.Encoding_PROTO || pick.depth == len(pick.steps):
				out.addLeaf(head, pick, pick.get(&r))
			default:
				out.addToTree(pick, row.keys, pick.get(&r))
			}
		}
		// Room for the rest at once spares the copies of a reply that grows.
		if size := len(out.b) - before; row.table == previous && cap(out.b)-len(out.b) < 2*size {
			out.b = slices.Grow(out.b, min(size*(len(reading.rows)-n)*17/16, maxReply-min(len(out.b), maxReply))+2*size)
		}
		previous = row.table
		if len(out.b) > maxReply {
			return nil, status.Errorf(codes.ResourceExhausted,
				"the reply would pass the limit of %d MiB; use Subscribe in mode ONCE, or a narrower path",
				maxReply>>20)
		}
	}
	out.endTree()
	if len(out.b) == empty && !out.omitted {
		return nil, status.Errorf(codes.NotFound, "there is nothing at %v", p)
	}
	return endField(out.b, notification), nil
}
