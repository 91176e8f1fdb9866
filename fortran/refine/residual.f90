!> The residual of a Riccati equation, with the gain and the closed loop, in extended precision.
module residual_dp
   use backend_dp, only: wp
   use dense_dp, only: frobenius, identity, mirror_upper, multiply, times
   use inverse_dp, only: invert
   use problem_dp, only: riccati_problem
   use twofold_dp, only: add_matrix, add_product, add_transpose, compensated, plain, &
                         product_error, set_twofold
   implicit none
   private
   public :: evaluate, close_loop, times_e

   !> What an X implies.
   type, public :: feedback
      !> The twofold gain K.
      real(wp), allocatable :: k(:, :, :)
      !> A - BK + GXE.
      real(wp), allocatable :: closed_loop(:, :)
      !> The inverse of R, or of R + B'XB in discrete time.
      real(wp), allocatable :: weight_inverse(:, :)
      !> The gain cancels a huge A, and the closed loop was solved for, not found as a difference.
      logical :: cancels = .false.
   end type feedback

contains

   !> The rounded residual of the twofold X. Not `ok` if the gain cannot be found.
   subroutine evaluate(p, x, level, f, residual, ok)
      type(riccati_problem), intent(in) :: p
      real(wp), intent(in), contiguous :: x(:, :, :)
      integer, intent(in) :: level
      type(feedback), intent(inout) :: f
      real(wp), intent(out), contiguous :: residual(:, :)
      logical, intent(out) :: ok
      real(wp), allocatable :: total(:, :, :), xe(:, :, :)

      if (.not. allocated(f%k)) allocate (f%k(p%m, p%n, 2), f%closed_loop(p%n, p%n))
      allocate (total(p%n, p%n, 2))
      if (allocated(p%e)) then
         allocate (xe(p%n, p%n, 2), source=0.0_wp)
         call add_product(xe, 1, "NN", x(:, :, 1), p%e, level, a_low=x(:, :, 2))
      end if
      if (p%discrete) then
         call discrete_terms(p, x, level, f, total, ok)
         if (allocated(p%e)) then
            call add_product(total, -1, "TN", p%e, xe(:, :, 1), level, b_low=xe(:, :, 2), &
                             upper=.true.)
         else
            total(:, :, 2) = total(:, :, 2) - x(:, :, 2)
            residual = -x(:, :, 1)
            call add_matrix(total, residual)
         end if
      else if (allocated(p%e)) then
         call continuous_terms(p, xe, level, f, total, ok)
      else
         call continuous_terms(p, x, level, f, total, ok)
      end if
      call add_matrix(total, p%q)
      residual = total(:, :, 1)
      call mirror_upper(residual)
   end subroutine evaluate

   !> The upper triangle of A'XE + E'XA + E'XGXE - N'K, where N = B'XE + S' and RK = N.
   subroutine continuous_terms(p, xe, level, f, total, ok)
      type(riccati_problem), intent(in) :: p
      real(wp), intent(in), contiguous :: xe(:, :, :)
      integer, intent(in) :: level
      type(feedback), intent(inout) :: f
      real(wp), intent(out), contiguous :: total(:, :, :)
      logical, intent(out) :: ok
      real(wp), allocatable :: n(:, :, :), gxe(:, :, :)

      total = 0
      if (.not. allocated(f%weight_inverse)) then
         f%weight_inverse = p%r
         call invert(f%weight_inverse, ok)
         if (.not. ok) return
      end if
      call start_with_cross_term(p, n)
      call add_product(n, 1, "TN", p%b, xe(:, :, 1), level, b_low=xe(:, :, 2))
      call solve_for_gain(p%r, n, level, f, ok)
      call add_product(total, 1, "TN", p%a, xe(:, :, 1), level, b_low=xe(:, :, 2))
      call add_transpose(total)
      call add_product(total, -1, "TN", n(:, :, 1), f%k(:, :, 1), level, n(:, :, 2), &
                       f%k(:, :, 2), upper=.true.)
      f%closed_loop = p%a
      call multiply("NN", p%b, f%k(:, :, 1), f%closed_loop, -1.0_wp, 1.0_wp)
      if (.not. allocated(p%g)) return
      allocate (gxe(p%n, p%n, 2), source=0.0_wp)
      call add_product(gxe, 1, "NN", p%g, xe(:, :, 1), level, b_low=xe(:, :, 2))
      call add_product(total, 1, "TN", xe(:, :, 1), gxe(:, :, 1), level, xe(:, :, 2), &
                       gxe(:, :, 2), upper=.true.)
      f%closed_loop = f%closed_loop + gxe(:, :, 1)
   end subroutine continuous_terms

   !> The upper triangle of A'X(A - BK) - SK, where (R + B'XB)K = B'XA + S'.
   subroutine discrete_terms(p, x, level, f, total, ok)
      type(riccati_problem), intent(in) :: p
      real(wp), intent(in), contiguous :: x(:, :, :)
      integer, intent(in) :: level
      type(feedback), intent(inout) :: f
      real(wp), intent(out), contiguous :: total(:, :, :)
      logical, intent(out) :: ok
      real(wp), allocatable :: xb(:, :, :), weight(:, :, :), n(:, :, :), x_loop(:, :, :)

      allocate (xb(p%n, p%m, 2), source=0.0_wp)
      allocate (weight(p%m, p%m, 2))
      call add_product(xb, 1, "NN", x(:, :, 1), p%b, level, a_low=x(:, :, 2))
      call set_twofold(weight, p%r)
      call add_product(weight, 1, "TN", p%b, xb(:, :, 1), level, b_low=xb(:, :, 2))
      ! `total` holds the closed loop until that has been multiplied by X.
      call set_twofold(total, p%a)
      f%weight_inverse = weight(:, :, 1)
      call invert(f%weight_inverse, ok)
      if (.not. ok) return
      call start_with_cross_term(p, n)
      call add_product(n, 1, "TN", xb(:, :, 1), p%a, level, a_low=xb(:, :, 2))
      call solve_for_gain(weight(:, :, 1), n, level, f, ok, weight(:, :, 2))
      call add_product(total, -1, "NN", p%b, f%k(:, :, 1), level, b_low=f%k(:, :, 2))
      f%cancels = level == compensated .and. ok
      if (f%cancels) f%cancels = frobenius(p%a) > 1e8_wp*max(1.0_wp, frobenius(total(:, :, 1)))
      if (f%cancels) call solve_for_closed_loop(p, xb, total, f%k, ok)
      f%closed_loop = total(:, :, 1)

      allocate (x_loop(p%n, p%n, 2), source=0.0_wp)
      call add_product(x_loop, 1, "NN", x(:, :, 1), total(:, :, 1), level, x(:, :, 2), &
                       total(:, :, 2))
      total = 0
      call add_product(total, 1, "TN", p%a, x_loop(:, :, 1), level, b_low=x_loop(:, :, 2), &
                       upper=.true.)
      if (allocated(p%s)) then
         call add_product(total, -1, "NN", p%s, f%k(:, :, 1), level, b_low=f%k(:, :, 2), &
                          upper=.true.)
      end if
   end subroutine discrete_terms

   subroutine start_with_cross_term(p, n)
      type(riccati_problem), intent(in) :: p
      real(wp), allocatable, intent(out) :: n(:, :, :)

      allocate (n(p%m, p%n, 2), source=0.0_wp)
      if (allocated(p%s)) n(:, :, 1) = transpose(p%s)
   end subroutine start_with_cross_term

   !> K from (weight + weight_low) K = N, by iterative refinement.
   subroutine solve_for_gain(weight, n, level, f, ok, weight_low)
      real(wp), intent(in), contiguous :: weight(:, :), n(:, :, :)
      integer, intent(in) :: level
      type(feedback), intent(inout) :: f
      logical, intent(out) :: ok
      real(wp), intent(in), contiguous, optional :: weight_low(:, :)
      integer, parameter :: max_passes = 60
      real(wp), allocatable :: work(:, :, :)
      real(wp) :: change, previous
      integer :: pass

      f%k = 0
      call multiply("NN", f%weight_inverse, n(:, :, 1), f%k(:, :, 1))
      ok = .true.
      if (level == plain) return
      previous = 1
      do pass = 1, max_passes
         work = n
         call add_product(work, -1, "NN", weight, f%k(:, :, 1), level, weight_low, f%k(:, :, 2))
         call multiply("NN", f%weight_inverse, work(:, :, 1), work(:, :, 2))
         call add_matrix(f%k, work(:, :, 2))
         change = frobenius(work(:, :, 2))/max(frobenius(f%k(:, :, 1)), tiny(change))
         if (change*(change/previous) <= 4*product_error(level, size(n, 1))) return
         if (pass > 1 .and. .not. change < 0.8_wp*previous) exit
         previous = change
      end do
      ok = change <= sqrt(product_error(level, size(n, 1)))
   end subroutine solve_for_gain

   !> Solves [I B; B'X -R] [F; K] = [A; -S'] for the closed loop F. Where A - BK would cancel more
   !> digits than there are, the second block row still fixes F.
   subroutine solve_for_closed_loop(p, xb, loop, k, ok)
      type(riccati_problem), intent(in) :: p
      real(wp), intent(in), contiguous :: xb(:, :, :)
      real(wp), intent(inout), contiguous :: loop(:, :, :), k(:, :, :)
      logical, intent(out) :: ok
      integer, parameter :: passes = 6
      real(wp), allocatable :: system(:, :, :), inverse(:, :), both(:, :, :), defect(:, :, :)
      integer :: pass

      associate (n => p%n, order => p%n + p%m)
         allocate (system(order, order, 2), both(order, n, 2), defect(order, n, 2), source=0.0_wp)
         system(:n, :n, 1) = identity(n)
         system(:n, n + 1:, 1) = p%b
         system(n + 1:, :n, 1) = transpose(xb(:, :, 1))
         system(n + 1:, :n, 2) = transpose(xb(:, :, 2))
         system(n + 1:, n + 1:, 1) = -p%r
         inverse = system(:, :, 1)
         call invert(inverse, ok)
         if (.not. ok) return
         do pass = 1, passes
            defect = 0
            defect(:n, :, 1) = p%a
            if (allocated(p%s)) defect(n + 1:, :, 1) = -transpose(p%s)
            call add_product(defect, -1, "NN", system(:, :, 1), both(:, :, 1), compensated, &
                             system(:, :, 2), both(:, :, 2))
            defect(:, :, 2) = times("NN", inverse, defect(:, :, 1))
            call add_matrix(both, defect(:, :, 2))
         end do
         loop = both(:n, :, :)
         k = both(n + 1:, :, :)
         ok = frobenius(defect(:n, :, 2))*frobenius(p%a) <= 1e-20_wp
      end associate
   end subroutine solve_for_closed_loop

   !> A - BK + GXE in working precision.
   function close_loop(p, x, k) result(loop)
      type(riccati_problem), intent(in) :: p
      real(wp), intent(in), contiguous :: x(:, :), k(:, :)
      real(wp), allocatable :: loop(:, :)

      loop = p%a - times("NN", p%b, k)
      if (allocated(p%g)) loop = loop + times("NN", p%g, times_e(p, x))
   end function close_loop

   !> Y E.
   function times_e(p, y) result(ye)
      type(riccati_problem), intent(in) :: p
      real(wp), intent(in), contiguous :: y(:, :)
      real(wp), allocatable :: ye(:, :)

      if (allocated(p%e)) then
         ye = times("NN", y, p%e)
      else
         ye = y
      end if
   end function times_e
end module residual_dp
