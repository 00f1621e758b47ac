package dbsource

import (
	"errors"
	"testing"
)

func TestHashDependsOnThePageAndItsNumber(t *testing.T) {
	page := make([]byte, 512)
	if HashPage(7, page) != 0 {
		t.Error("a page of zeros counts")
	}
	page[511] = 1
	if HashPage(7, page) == 0 || HashPage(7, page) == HashPage(8, page) {
		t.Error("the hash ignores the page or its number")
	}
}

func TestATypeThatEmbedsAHandleIsAProvider(t *testing.T) {
	var limit int64
	database := struct{ Handle }{NewHandle(func(holdLimit int64) (Feed, error) {
		limit = holdLimit
		return nil, ErrBreak
	})}
	if _, err := Open(&database, 42); !errors.Is(err, ErrBreak) || limit != 42 {
		t.Errorf("got %v and a limit of %d", err, limit)
	}
}
