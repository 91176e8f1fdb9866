!> Hautus's test: a mode s is uncontrollable if some w has w*[A - sI, B] = 0. Such a w is the
!> witness, and its residual is the change of the data that would make it exact.
module hautus
   use complex_schur, only: complex_of
   use dense_dp, only: frobenius, identity
   use kinds, only: dp
   use lapack, only: zgesvd
   use problems, only: riccati_problem
   use schur_forms, only: stability_margin
   use tuning, only: workspace
   implicit none
   private
   public :: find_unreached, holds_by_entries, on_boundary, loses_rank_by_rows, weakest_direction
   public :: null_direction

contains

   !> Whether a change of A by `allowed`, and of B by the same share, makes a mode near `s`
   !> uncontrollable. An eigenvalue may be far less accurate than that, so Newton's method moves `s`
   !> towards a zero of the least singular value, unless it `stays`.
   subroutine find_unreached(a, e, b, allowed, s, found, w, stays)
      real(dp), intent(in), contiguous :: a(:, :), e(:, :), b(:, :)
      real(dp), intent(in) :: allowed
      complex(dp), intent(inout) :: s
      logical, intent(out) :: found
      complex(dp), allocatable, intent(out) :: w(:)
      logical, intent(in), optional :: stays
      ! At a defective mode, a step leaves a third of the value. One that leaves more leads nowhere.
      integer, parameter :: most_steps = 30
      real(dp), parameter :: slow = 0.9_dp
      complex(dp), allocatable :: pair(:, :), v(:)
      real(dp) :: gap, before
      complex(dp) :: slope
      integer :: n, step

      n = size(a, 1)
      allocate (pair(n, n + size(b, 2)))
      pair(:, n + 1:) = (b/max(frobenius(b), tiny(b)))*max(frobenius(a), allowed)
      before = huge(before)
      do step = 1, most_steps
         pair(:, :n) = a - s*e
         call least_singular(pair, gap, w, v)
         found = gap <= allowed
         slope = dot_product(w, matmul(e, v(:n)))
         if (found .or. present(stays) .or. gap >= slow*before .or. abs(slope) < epsilon(b)) return
         before = gap
         s = s + gap/slope
      end do
   end subroutine find_unreached

   !> Whether the mode may still be uncontrollable and have to move, if each entry of A, E and B can
   !> change only by that `share` of itself. Such a change is small however the rows and columns are
   !> scaled, so any scaling can refute it. First each has the size one, and then each row has that
   !> of its entry in the witness. `speed` is that of the fastest mode.
   logical function holds_by_entries(p, anti, share, speed, mode) result(holds)
      type(riccati_problem), intent(in) :: p
      logical, intent(in) :: anti
      real(dp), intent(in) :: share, speed
      complex(dp), intent(in) :: mode
      ! The least size of a mode beside the fastest, and of an entry beside the witness.
      real(dp), parameter :: slow = 1e-8_dp, faint = 1e-3_dp, least = sqrt(tiny(slow))
      real(dp), allocatable :: sizes(:, :), factors(:, :), b(:, :)
      complex(dp), allocatable :: w(:)
      real(dp) :: rows(p%n)
      complex(dp) :: s
      integer :: pass

      s = mode
      sizes = abs(p%a) + max(abs(s), slow*speed)*abs(e_of(p))
      factors = spread(1/max(maxval(sizes, 1), least), 1, p%n)
      rows = 1/max(maxval(sizes*factors, 2), least)
      do pass = 1, 2
         factors = spread(rows, 2, p%n)
         factors = factors/spread(max(maxval(sizes*factors, 1), least), 1, p%n)
         b = p%b*spread(rows, 2, size(p%b, 2))
         b = b/spread(max(maxval(abs(b), 1), least), 1, p%n)
         associate (a => p%a*factors, e => e_of(p)*factors, &
                    allowed => share*frobenius(sizes*factors))
            call find_unreached(a, e, b, allowed, s, holds, w)
            if (holds .and. merge(-1, 1, anti)*stability_margin(s, p%discrete) > 0) then
               s = on_boundary(s, p%discrete)
               call find_unreached(a, e, b, allowed, s, holds, w, stays=.true.)
            end if
         end associate
         if (.not. holds) return
         rows = rows*max(abs(w), faint)
      end do
   end function holds_by_entries

   !> The nearest point of the stability boundary, or zero for the centre of the circle.
   elemental complex(dp) function on_boundary(mode, discrete)
      complex(dp), intent(in) :: mode
      logical, intent(in) :: discrete

      on_boundary = cmplx(0, mode%im, dp)
      if (discrete) on_boundary = mode/max(abs(mode), tiny(mode%re))
   end function on_boundary

   !> The test with each row on its own scale, for a graded A. A mode that is far slower than A may
   !> really be zero.
   logical function loses_rank_by_rows(p, mode) result(loses)
      type(riccati_problem), intent(in) :: p
      complex(dp), intent(in) :: mode
      real(dp), parameter :: no_rank = 1e-6_dp, far_slower = 1e-8_dp

      loses = gap_at(mode) < no_rank
      if (loses .or. abs(mode) >= far_slower*maxval(abs(p%a))) return
      loses = gap_at(0*mode) < no_rank

   contains

      real(dp) function gap_at(s) result(gap)
         complex(dp), intent(in) :: s
         real(dp), allocatable :: b(:, :), sizes(:)
         complex(dp), allocatable :: w(:)

         b = p%b/spread(max(maxval(abs(p%b), 1), tiny(gap)), 1, p%n)*maxval(abs(p%a))
         sizes = max(maxval(abs(p%a) + abs(s*e_of(p)), 2), maxval(abs(b), 2), tiny(gap))
         associate (columns => p%n + size(b, 2))
            call least_singular(reshape([p%a - s*e_of(p), cmplx(b, kind=dp)], [p%n, columns]) &
                                /spread(sizes, 2, columns), gap, w)
         end associate
      end function gap_at
   end function loses_rank_by_rows

   !> The least singular value of [A - sE, B] with its blocks of size one, and its left vector. Of
   !> an `embedded` pair they are those of the complex one, which has only half of the modes.
   subroutine weakest_direction(p, s, embedded, gap, w)
      type(riccati_problem), intent(in) :: p
      complex(dp), intent(in) :: s
      logical, intent(in) :: embedded
      real(dp), intent(out) :: gap
      complex(dp), allocatable, intent(out) :: w(:)
      complex(dp), allocatable :: shifted(:, :), b(:, :)

      shifted = p%a - s*e_of(p)
      b = p%b
      if (embedded) then
         shifted = complex_of(p%a) - s*complex_of(e_of(p))
         b = cmplx(p%b(:p%n/2, :), p%b(p%n/2 + 1:, :), dp)
      end if
      shifted = shifted/max(maxval(abs(shifted)), tiny(gap))
      b = b/max(maxval(abs(b)), tiny(gap))
      call least_singular(reshape([shifted, b], [size(b, 1), size(b, 1) + size(b, 2)]), gap, w)
   end subroutine weakest_direction

   !> A v with Av = 0 but for rounding, however the rows and columns of the tall A are scaled, or no
   !> entries.
   function null_direction(a) result(v)
      real(dp), intent(in) :: a(:, :)
      complex(dp), allocatable :: v(:)
      real(dp), allocatable :: scaled(:, :), first(:), second(:)
      real(dp) :: gap

      allocate (v(0))
      if (size(a) == 0) return
      scaled = transpose(a)
      first = max(maxval(abs(scaled), 2), tiny(a))
      scaled = scaled/spread(first, 2, size(a, 1))
      scaled = scaled/spread(max(maxval(abs(scaled), 1), tiny(a)), 1, size(a, 2))
      second = max(maxval(abs(scaled), 2), tiny(a))
      scaled = scaled/spread(second, 2, size(a, 1))
      call least_singular(cmplx(scaled, kind=dp), gap, v)
      v = v*(minval(first)/first)*(minval(second)/second)
      if (gap > size(a, 1)*epsilon(a)*frobenius(scaled)) v = v(:0)
   end function null_direction

   !> That of a wide matrix, with its left and right vectors. It is huge if it cannot be found.
   subroutine least_singular(wide, value, w, v)
      complex(dp), intent(in) :: wide(:, :)
      real(dp), intent(out) :: value
      complex(dp), allocatable, intent(out) :: w(:)
      complex(dp), allocatable, intent(out), optional :: v(:)
      complex(dp), allocatable :: u(:, :), vh(:, :), work(:)
      real(dp) :: values(size(wide, 1)), real_work(5*size(wide, 1))
      complex(dp) :: unused(1)
      integer :: n, info

      n = size(wide, 1)
      allocate (u, vh, source=wide)
      allocate (work(workspace(size(wide, 2))))
      info = 1
      if (all(abs(wide) <= huge(value))) then
         call zgesvd("O", merge("S", "N", present(v)), n, size(u, 2), u, n, values, unused, 1, vh, &
                     n, work, size(work), real_work, info)
      end if
      value = huge(value)
      if (info == 0) value = values(n)
      w = u(:, n)
      if (present(v)) v = conjg(vh(n, :))
   end subroutine least_singular

   function e_of(p) result(e)
      type(riccati_problem), intent(in) :: p
      real(dp), allocatable :: e(:, :)

      e = identity(p%n)
      if (allocated(p%e)) e = p%e
   end function e_of
end module hautus
