// The built-in models' decoder layers and last norm, forward and backward, over a tree of tokens.
// A node attends to itself and its ancestors, and a parent comes before its children.
#include <math.h>
#include <string.h>

enum { WIDTH = 64, INNER = 128, HEAD = 32, HEADS = 4, KEY_HEADS = 2, LAYERS = 2, LONGEST = 512 };
enum { QUERIES = HEADS * HEAD, KEYS = KEY_HEADS * HEAD, QKV = QUERIES + 2 * KEYS, BLOCK = 48 };
// A vector wider than the CPU's own would be several times slower.
#ifdef __AVX512F__
enum { LANES = 16, HALVINGS = 4, ABREAST = 4 };
#define EVEN 0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30
#define ODD 1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31
#else
enum { LANES = 8, HALVINGS = 3, ABREAST = 2 };
#define EVEN 0, 2, 4, 6, 8, 10, 12, 14
#define ODD 1, 3, 5, 7, 9, 11, 13, 15
#endif
typedef float Lanes __attribute__((vector_size(4 * LANES), aligned(4), may_alias));
typedef int IntLanes __attribute__((vector_size(4 * LANES)));
typedef float ByHead __attribute__((vector_size(4 * HEADS), aligned(4), may_alias));
#define AT(pointer) (*(Lanes *)(pointer))
#define EACH(index, count) for (int index = 0; index < (count); index++)
#define BY_LANES(index, count) for (int index = 0; index < (count); index += LANES)

typedef struct {
    float first_norm[WIDTH], qkv[QKV * WIDTH], query_norm[HEAD], key_norm[HEAD], out[WIDTH * QUERIES];
    float second_norm[WIDTH], gate_up[2 * INNER * WIDTH], down[WIDTH * INNER];
} Layer;
typedef struct { Layer layers[LAYERS]; float norm[WIDTH]; } Weights;
typedef struct { float keys[KEYS], values[KEYS]; } Cached;
typedef struct {  // what one node's backward pass needs of one layer
    float input[WIDTH], normed[WIDTH], qkv[QKV], queries[QUERIES], mixed[QUERIES];
    float middle[WIDTH], renormed[WIDTH], gate_up[2 * INNER], product[INNER], output[WIDTH], unused[16];
} Tape;
typedef struct { const long *parents, *positions; const float *turns; Cached (*cache)[LAYERS]; } Tree;
enum { TAPE = sizeof(Tape) / sizeof(float) };
const int tape_floats = TAPE * LAYERS, weight_floats = sizeof(Weights) / sizeof(float), longest = LONGEST;

// c += a · b. An element of a is at row * down + column * across. The columns of b come in sixty-fours.
static void multiply(int rows, int depth, int columns, const float *a, int down, int across, const float *b,
                     int b_down, float *c, int c_down) {
    for (int left = 0; left < columns; left += ABREAST * LANES)
        for (int top = 0; top < rows; top += 4) {
            Lanes sums[4][ABREAST];
            int row[4];
            EACH(i, 4) row[i] = top + i < rows ? top + i : rows - 1;
            EACH(i, 4) EACH(j, ABREAST) sums[i][j] = AT(c + row[i] * c_down + left + j * LANES);
            for (long k = 0; k < depth; k++)
                EACH(i, 4) EACH(j, ABREAST)
                    sums[i][j] += a[row[i] * down + k * across] * AT(b + k * b_down + left + j * LANES);
            EACH(i, 4) EACH(j, ABREAST) AT(c + row[i] * c_down + left + j * LANES) = sums[i][j];
        }
}

static void linear(int rows, const float *x, int in, const float *turned, float *y, int out, const float *residual) {
    EACH(n, rows) BY_LANES(i, out) AT(y + n * TAPE + i) = residual ? AT(residual + n * TAPE + i) : (Lanes){0};
    multiply(rows, in, out, x, TAPE, 1, turned, out, y, TAPE);
}

static void linear_back(int rows, const float *x, float *dx, int in, const float *w, float *dw, const float *dy, int out) {
    EACH(n, rows) BY_LANES(i, in) AT(dx + n * TAPE + i) = (Lanes){0};
    multiply(rows, out, in, dy, TAPE, 1, w, in, dx, TAPE);
    multiply(out, rows, in, dy, 1, TAPE, x, TAPE, dw, in);
}

static inline Lanes exponential(Lanes x) {
    IntLanes fits = (x > -80.0f) & (x < 80.0f), edge = (IntLanes)((Lanes){0} + 80.0f) | (x < 0.0f) << 31;
    x = (Lanes)(((IntLanes)x & fits) | (edge & ~fits));
    IntLanes power = __builtin_convertvector(x * 1.44269504f + 127.5f, IntLanes);
    Lanes twos = __builtin_convertvector(power - 127, Lanes), r = x - twos * 0.693359375f + twos * 2.12194440e-4f;
    Lanes series = 1 + r * (1 + r * (0.5f + r * (1.f / 6 + r * (1.f / 24 + r * (1.f / 120 + r * (1.f / 720))))));
    return series * (Lanes)(power << 23);
}

static inline Lanes fold(Lanes a, Lanes b) {  // the sums of neighbours, first a's and then b's
    return __builtin_shufflevector(a, b, EVEN) + __builtin_shufflevector(a, b, ODD);
}

static inline float dot(const float *a, const float *b, int size) {
    Lanes sum = {0};
    BY_LANES(i, size) sum += AT(a + i) * AT(b + i);
    EACH(i, HALVINGS) sum = fold(sum, sum);
    return sum[0];
}

static inline ByHead head_dots(const float *queries, const float *keys) {
    Lanes sums[HEADS] = {0};
    EACH(h, HEADS) BY_LANES(i, HEAD) sums[h] += AT(queries + h * HEAD + i) * AT(keys + h / 2 * HEAD + i);
    Lanes all = fold(fold(sums[0], sums[1]), fold(sums[2], sums[3]));
    EACH(i, HALVINGS - 2) all = fold(all, all);
    return __builtin_shufflevector(all, all, 0, 1, 2, 3);
}

static inline float norm_scale(const float *x, int size) { return 1 / sqrtf(dot(x, x, size) / size + 1e-6f); }

static inline void norm(const float *x, const float *w, float *y, int size) {
    float scale = norm_scale(x, size);
    BY_LANES(i, size) AT(y + i) = AT(x + i) * scale * AT(w + i);
}

static inline void norm_back(const float *x, float *dx, const float *w, float *dw, const float *dy, int size,
                             const float *residual) {
    float scale = norm_scale(x, size), weighted[WIDTH];
    BY_LANES(i, size) AT(dw + i) += AT(dy + i) * AT(x + i) * scale, AT(weighted + i) = AT(dy + i) * AT(w + i);
    float along = dot(weighted, x, size) * scale * scale / size;
    BY_LANES(i, size)
        AT(dx + i) = scale * (AT(weighted + i) - along * AT(x + i)) + (residual ? AT(residual + i) : (Lanes){0});
}

static inline void rotate(float *head, const float *turn, float direction) {
    BY_LANES(i, HEAD / 2) {
        int j = HEAD / 2 + i;
        Lanes low = AT(head + i), high = AT(head + j), cosine = AT(turn + i), sine = direction * AT(turn + j);
        AT(head + i) = low * cosine - high * sine, AT(head + j) = high * cosine + low * sine;
    }
}

// Fills in the node's ancestors and its attention to each, and returns their number.
static int attention(const Tree *tree, int layer, long node, const float *queries, long *seen, ByHead *shares) {
    int count = 0;
    ByHead most = (ByHead){0} - INFINITY, total = {0};
    for (; node >= 0; node = tree->parents[node], count++) {
        shares[count] = head_dots(queries, tree->cache[seen[count] = node][layer].keys) * (1 / sqrtf(HEAD));
        EACH(h, HEADS) most[h] = shares[count][h] > most[h] ? shares[count][h] : most[h];
    }
    EACH(j, count) shares[j] -= most;
    EACH(j, 3) shares[count + j] = (ByHead){0};
    BY_LANES(i, HEADS * count) AT((float *)shares + i) = exponential(AT((float *)shares + i));
    EACH(j, count) total += shares[j];
    total = 1 / total;
    EACH(j, count) shares[j] *= total;
    return count;
}

static void layer_forward(const Layer *w, const Tree *tree, int layer, int first, int rows, Tape *t) {
    long seen[LONGEST];
    ByHead shares[LONGEST + 3];
    EACH(n, rows) norm(t[n].input, w->first_norm, t[n].normed, WIDTH);
    linear(rows, t->normed, WIDTH, w->qkv, t->qkv, QKV, 0);
    EACH(n, rows) {
        Cached *own = &tree->cache[first + n][layer];
        EACH(h, HEADS + KEY_HEADS) {
            float *head = h < HEADS ? t[n].queries + h * HEAD : own->keys + (h - HEADS) * HEAD;
            norm(t[n].qkv + h * HEAD, h < HEADS ? w->query_norm : w->key_norm, head, HEAD);
            rotate(head, tree->turns + tree->positions[first + n] * HEAD, 1);
        }
        memcpy(own->values, t[n].qkv + QUERIES + KEYS, sizeof own->values);
        int count = attention(tree, layer, first + n, t[n].queries, seen, shares);
        Lanes mixed[HEADS][HEAD / LANES] = {0};
        EACH(j, count) EACH(h, HEADS) EACH(i, HEAD / LANES)
            mixed[h][i] += shares[j][h] * AT(tree->cache[seen[j]][layer].values + h / 2 * HEAD + i * LANES);
        memcpy(t[n].mixed, mixed, sizeof mixed);
    }
    linear(rows, t->mixed, QUERIES, w->out, t->middle, WIDTH, t->input);
    EACH(n, rows) norm(t[n].middle, w->second_norm, t[n].renormed, WIDTH);
    linear(rows, t->renormed, WIDTH, w->gate_up, t->gate_up, 2 * INNER, 0);
    EACH(n, rows) BY_LANES(i, INNER) {
        Lanes gate = AT(t[n].gate_up + i);
        AT(t[n].product + i) = gate / (1 + exponential(-gate)) * AT(t[n].gate_up + INNER + i);
    }
    linear(rows, t->product, INNER, w->down, t->output, WIDTH, t->middle);
}

// d holds the gradient of each part of t, and comes with that of the output.
static void layer_backward(const Layer *w, Layer *dw, const Tree *tree, Cached (*d_cache)[LAYERS], int layer,
                           int first, int rows, const Tape *t, Tape *d) {
    long seen[LONGEST];
    ByHead shares[LONGEST + 3];
    linear_back(rows, t->product, d->product, INNER, w->down, dw->down, d->output, WIDTH);
    EACH(n, rows) BY_LANES(i, INNER) {
        Lanes gate = AT(t[n].gate_up + i), open = 1 / (1 + exponential(-gate)), above = AT(d[n].product + i);
        AT(d[n].gate_up + i) = above * AT(t[n].gate_up + INNER + i) * open * (1 + gate * (1 - open));
        AT(d[n].gate_up + INNER + i) = above * gate * open;
    }
    linear_back(rows, t->renormed, d->renormed, WIDTH, w->gate_up, dw->gate_up, d->gate_up, 2 * INNER);
    EACH(n, rows) norm_back(t[n].middle, d[n].middle, w->second_norm, dw->second_norm, d[n].renormed, WIDTH, d[n].output);
    linear_back(rows, t->mixed, d->mixed, QUERIES, w->out, dw->out, d->middle, WIDTH);
    for (int n = rows - 1; n >= 0; n--) {
        int count = attention(tree, layer, first + n, t[n].queries, seen, shares);
        ByHead usual;
        EACH(h, HEADS) usual[h] = dot(d[n].mixed + h * HEAD, t[n].mixed + h * HEAD, HEAD);
        Lanes queries[HEADS][HEAD / LANES] = {0};
        EACH(j, count) {
            Cached *other = &tree->cache[seen[j]][layer], *d_other = &d_cache[seen[j]][layer];
            ByHead share = shares[j], scores = share * (head_dots(d[n].mixed, other->values) - usual) * (1 / sqrtf(HEAD));
            EACH(h, HEADS) EACH(i, HEAD / LANES) {
                int own = h * HEAD + i * LANES, shared = h / 2 * HEAD + i * LANES;
                queries[h][i] += scores[h] * AT(other->keys + shared);
                AT(d_other->keys + shared) += scores[h] * AT(t[n].queries + own);
                AT(d_other->values + shared) += share[h] * AT(d[n].mixed + own);
            }
        }
        memcpy(d[n].queries, queries, sizeof queries);
        Cached *own = &d_cache[first + n][layer];
        EACH(h, HEADS + KEY_HEADS) {
            float *head = h < HEADS ? d[n].queries + h * HEAD : own->keys + (h - HEADS) * HEAD;
            rotate(head, tree->turns + tree->positions[first + n] * HEAD, -1);
            norm_back(t[n].qkv + h * HEAD, d[n].qkv + h * HEAD, h < HEADS ? w->query_norm : w->key_norm,
                      h < HEADS ? dw->query_norm : dw->key_norm, head, HEAD, 0);
        }
        memcpy(d[n].qkv + QUERIES + KEYS, own->values, sizeof own->values);
    }
    linear_back(rows, t->normed, d->normed, WIDTH, w->qkv, dw->qkv, d->qkv, QKV);
    EACH(n, rows) norm_back(t[n].input, d[n].input, w->first_norm, dw->first_norm, d[n].normed, WIDTH, d[n].middle);
}

// Turns the embeddings of `count` nodes from `first` on into their hidden states. The matrices of w are
// transposed. Without a tape, nothing is kept for a backward pass.
void forward(const Weights *w, const Tree *tree, int first, int count, float (*states)[WIDTH], Tape *tape) {
    static Tape scratch[BLOCK] __attribute__((aligned(64)));
    EACH(layer, LAYERS) for (int start = 0; start < count; start += BLOCK) {
        int rows = count - start < BLOCK ? count - start : BLOCK;
        Tape *t = tape ? tape + layer * count + start : scratch;
        EACH(n, rows) memcpy(t[n].input, states[start + n], sizeof t->input);
        layer_forward(w->layers + layer, tree, layer, first + start, rows, t);
        EACH(n, rows) memcpy(states[start + n], t[n].output, sizeof t->output);
    }
    EACH(n, count) norm(states[n], w->norm, states[n], WIDTH);
}

// Turns the gradient of the hidden states into that of the embeddings. dw and d_cache come as zeros.
void backward(const Weights *w, Weights *dw, const Tree *tree, Cached (*d_cache)[LAYERS], int count,
              float (*states)[WIDTH], const Tape *tape) {
    static Tape d[BLOCK] __attribute__((aligned(64)));
    EACH(n, count) norm_back(tape[(LAYERS - 1) * count + n].output, states[n], w->norm, dw->norm, states[n], WIDTH, 0);
    for (int layer = LAYERS - 1; layer >= 0; layer--)
        for (int start = (count - 1) / BLOCK * BLOCK; start >= 0; start -= BLOCK) {
            int rows = count - start < BLOCK ? count - start : BLOCK;
            EACH(n, rows) memcpy(d[n].output, states[start + n], sizeof d->output);
            layer_backward(w->layers + layer, dw->layers + layer, tree, d_cache, layer, start, rows,
                           tape + layer * count + start, d);
            EACH(n, rows) memcpy(states[start + n], d[n].input, sizeof d->input);
        }
}
